"""Reading road networks, their trips, and tables about their links."""
