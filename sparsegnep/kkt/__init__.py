"""The Newton system: its forms, the choice among them, and solves to a stated residual. Private."""
