"""The command line: argument parsing and printing only. Private."""
