"""The keys of a problem file. The reader takes no others, and the manual's reference is made from these."""

READING_KEYS = {
    "time": "The column of times. Without it the rows are taken in their order, and gaps go unseen.",
    "decimal": "The decimal mark.",
    "encoding": "The text's code page.",
    "sheet": "The workbook's sheet.",
    "time_unit": "The unit of times that are numbers; `dt` is then in seconds.",
    "date_order": "The order of day, month and year, if the dates leave it open.",
    "columns": "Names for a file with no header, or for its matrices' columns.",
    "missing": "The numbers that mark a lost sample.",
}
DATA_KEYS = {
    "data": "A file or a list of them, relative to this one; `[]` for none. An inner list is joined on time.",
    "resolution": "The step to which values were rounded, or a table by signal; 0 if they are exact.",
    "resample": "How signals with their own times go [onto one period](recordings.md#several-rates).",
    **READING_KEYS,
}
TOP_KEYS = {
    "format": "The file's [format](files.md).",
    "method": "The built-in [method](methods.md) that `design` takes without `--method`.",
    "dt": "The log's period.",
    "subsystem": "One table for each subsystem.",
    "operating_point": 'Levels that are subtracted, or `"fit"` for the equilibrium nearest the means.',
    "centered_on": "In its place: levels that have already been subtracted.",
    "downsample": "Design for every so-manyth row. Inputs may move in between, unless they are fed back.",
    "input_shift": "With 1, each input [acts within its own row](logs.md#inputs-that-act-within-a-row).",
    "sensor_error": "For states: a hard bound on each signal's error in the log. It is not costed.",
    "dither": "True if the part of the inputs that is not feedback was really applied.",
    "stable": "True if the plant settles with no control.",
    "parameters": "The ranges or values of the [equations'](equations.md) parameters.",
    "link_delay": "The periods by which [a neighbour's signals are late](installing.md#late-links).",
    "horizon": "The steps of the [bounds over a horizon](guarantee.md#bounds-to-act-on).",
    "units": "The unit of each signal and of `dt`, for the report and the FMU.",
}
SUBSYSTEM_KEYS = {
    "name": "Its name.",
    "outputs": "Its columns that are measured with noise.",
    "states": "In their place: all its states, measured exactly.",
    "inputs": "The columns that it sets.",
    "neighbors": "The subsystems that drive it. That need not be mutual.",
    "noise": "A table of the keys below.",
    "prior": "For states: a table of the keys below.",
    "lft": "For states: `B_w`, `C_z`, `D_z` and `pattern` of an LFT, whose known part is zero by default.",
    "input_shift": "As at the top level.",
}
MODEL_KEYS = {
    "A": "For states: its own dynamics. A `nan` is unknown, and so is all of a matrix that is left out.",
    "B": "How its inputs act.",
    "coupling": "By neighbour, how its states act.",
    "input_coupling": "By neighbour, how its inputs act within one step; zero if left out.",
    "B_m": "How the measured disturbances act.",
}
WEIGHT_KEYS = {
    "B_d": "How the noise enters; the identity by default.",
    "Q": "The weight on its own states or outputs; the identity by default.",
    "R": "The same for its inputs.",
    "C": "In place of the weights: the cost's output, over its own states and then any neighbours'.",
    "D": "That output's part in the inputs.",
}
SERVICE_KEYS = {
    "tolerance": "By output or input, the size at which it costs 1. It takes the place of `Q` or `R`.",
    "disturbances": "Recorded signals that you cannot set. The controller feeds them forward.",
    "channels": "Names for the columns of `B_d`. A name that subsystems share is one disturbance.",
    "integral": "The signals that follow a set point, or their sums' weights; by default 1% of their own.",
    "load": "By input, the root mean square of an unmeasured white load.",
    "limits": "By input, the range `[low, high]` at which the controller clips.",
    "rate_limits": "By input, the largest change in one period.",
    "bands": "By output, the range that [the controller](running.md#rates-and-bands) keeps to.",
    "max_order": "The most states of [its controller](installing.md#small-controllers).",
}
SIGNAL_TABLES = {
    "signs": "`signs.INPUT.OUTPUT` is 1 if more of that input ends in a higher output, or else -1.",
    "setpoints": "By output, the column of its logged set point.",
    "sectors": "By signal, [a nonlinear channel](sectors.md).",
    "frequency_weights": "By signal, [a filter in the cost](sectors.md#frequency-weights).",
}
OUTPUT_KEYS = {
    "lags": 'A number fixes the order of an ARX or ARMAX model; `"auto"` by default.',
    "dither": "As at the top level.",
    "stable": "As at the top level.",
    "derivatives": "By state, [its equation](equations.md).",
    "updates": "The same in discrete time.",
    **SIGNAL_TABLES,
}
NOISE_KEYS = {
    "confidence": "The probability of a [confidence set](guarantee.md#the-set-of-a-proof), with no bound.",
    "asymptotic": "True for the smaller, approximate confidence set.",
    "energy": "D D' is at most this times I; 0 is noise-free.",
    "per_sample": "The largest norm of a sample.",
    "per_channel": "The energy of each channel.",
    "box": "Each channel's half-width.",
    "lower": "Each channel's least value.",
    "upper": "Its largest.",
    "vertices": "Each sample lies in the hull of these vectors.",
    "cross_covariance": "The 2-norm of D U' / N, for its own inputs U; only beside another bound.",
    "Q": "With `S` and `R`: D Q D' + D S + S' D' + R is semidefinite. It may be a number or a diagonal.",
    "S": "Zero by default.",
    "R": "Needed beside `Q`.",
}
PRIOR_KEYS = {
    "norm": "The 2-norm of Delta less `nominal`.",
    "nominal": "The ball's centre, which counts at the known entries too.",
    "lower": "Each entry's least value.",
    "upper": "Its largest.",
    "repeated": "Delta is I times a number in `[low, high]`.",
    "vertices": "Delta lies in the hull of these matrices.",
    "blocks": "Delta is block diagonal, as in `[{shape = [1, 2], norm = 0.5}]`.",
}
