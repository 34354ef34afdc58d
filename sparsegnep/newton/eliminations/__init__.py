"""Ways to reduce the Newton system to a smaller one."""
