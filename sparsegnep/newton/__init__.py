"""One Newton step: eliminations, factorisations and Krylov solves. Private."""
