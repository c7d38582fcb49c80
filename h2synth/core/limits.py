"""Sizes beyond which input is refused at once, before it can exhaust time or memory."""

from h2synth.core.errors import InputError

DATA_FILE_BYTES = 4 * 2**30
# A small file can unpack to any size. A workbook is read a hundred times more slowly than text.
UNPACKED_BYTES, WORKBOOK_BYTES = 256 * 2**20, 128 * 2**20
# JSON is read about as slowly as a workbook. A resampled or sparse table may have so many cells.
JSON_BYTES, CELLS = 128 * 2**20, 2**25
# Levels of compression, of structures in a mat file, and of blocks in a prior.
PACKING, NESTING = 2, 16
PROBLEM_FILE_BYTES, PID_TABLE_BYTES = 256 * 2**20, 4 * 2**20
RESULT_FILE_BYTES = 2 * 2**30
SUBSYSTEM_SIGNALS = 200
NEIGHBORHOOD_STATES = 1000
CENTRALIZED_STATES = 2000
LAGS, LINK_DELAY, HORIZON = 30, 12, 10**7
# In characters, in levels of parentheses, and for one subsystem.
EXPRESSION_LENGTH, EXPRESSION_DEPTH, EQUATIONS = 4000, 40, 30
# In one fit of equations.
PARAMETERS = 150
CROSS_COVARIANCE_SAMPLES = 3000
HULL_VERTICES = 256
MULTIPLIER_ENTRIES = 2 * 10**8
AGENT_VARIABLES = 8000


def require_at_most(what: str, size: int, limit: int, remedy: str) -> None:
    """Refuse a size above its limit."""
    if size > limit:
        raise InputError(f"{what} is {size:,}, above the limit of {limit:,}. {remedy}")
