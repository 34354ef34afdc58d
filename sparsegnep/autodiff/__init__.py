"""Formulas as sparse array programs, and their derivatives. Nothing here knows a game.

A `Template` reads CasADi's graph once, and writes it into a `Program` for all members of a family.
`slopes` appends the derivatives to the same program.
"""
