"""Exit codes. The last is EX_TEMPFAIL of sysexits.h: run the same command again."""

SOLVED, NOT_SOLVED, BAD_INPUT, RESUMABLE = 0, 1, 2, 75
