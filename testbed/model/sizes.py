"""How large an input may be. Each limit is well above what users bring, and is checked first."""

#: States of one block. A dense matrix of this order takes 200 MB, and its eigenvalues minutes.
MAX_BLOCK_STATES = 5_000

#: States of the whole loop, which holds three blocks.
MAX_STATES = 3 * MAX_BLOCK_STATES

#: Steps of one run. Each signal then takes 80 MB a channel.
MAX_STEPS = 10**7

#: Realisations of one study. Each parameter and each impact then takes 80 MB.
MAX_SAMPLES = 10**7

#: Entries of one array in a file, once expanded: 2 GB of doubles, which holds the largest loop.
MAX_ENTRIES = 250_000_000

#: Bytes of a scenario file. Text parses at a few MB a second, so larger matrices belong in a file
#: of their own. This is room for a dense block of 2,000 states in full precision.
MAX_SCENARIO_BYTES = 256 * 2**20

#: Bytes of a matrix, draws or trace file, on disk and decompressed: the largest array, as doubles.
MAX_FILE_BYTES = 2 * 2**30

#: Characters of one expression: a few hundred terms.
MAX_EXPRESSION_LENGTH = 4_000

#: Operations applied one after another in an expression; well inside Python's recursion limit.
MAX_EXPRESSION_DEPTH = 150

#: Operations of one expression with its definitions written out, which can double with each.
MAX_EXPRESSION_OPERATIONS = 20_000

#: States of a process that is given as equations. Finding its steady state then takes a minute.
MAX_EQUATIONS = 500

#: Poles of one transfer function. Past this, a block is better given by its matrices.
MAX_TRANSFER_ORDER = 200

#: Steps of one dead time. Each is a state of the process, and of every block designed for it.
MAX_DELAY_STEPS = 1_000

#: Different dead times in one transfer function.
MAX_DEAD_TIMES = 50
