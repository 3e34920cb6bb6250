"""Every size at which one way of working gives way to another."""

# What is refused
MAX_ORDER = 10_000  # of a dense matrix that is factorised, or made from a sparse one

# Rewriting
FEW_ROWS = 16  # conjugate gradients need a step for each that a preconditioner lacks
MIN_COPIES = 3  # of two like sets, one is better kept and projected onto exactly
USUAL_PASSES = 32  # of the search for the thresholds of a box with rows
SMALL_SPARSE = 2**20  # below this many entries a dense matrix is faster, and small
THIN_BAND = 16  # unless it is a band that fits so many times into its columns
SMALL_IMPLICIT = 2**16  # the limit for a matrix that is known by its products
MAX_SOURCES = 128  # of a function's entries, for each of the point's, that are followed
MAX_PADDING, FREE_PADDING = 8, 4096  # of a table: for each entry, and on top of that

# The path
TINY = 12  # up to this many variables, the active set takes every polyhedron
SMALL = 70  # the same, with weights, a metric or soft rows
SMALL_FACTORED = 32  # the same with a low-rank metric, whose own path is quick
MAX_ACTIVE = 256  # beyond this many, its matrices leave a CPU's cache
FEW_LINKS = 256  # the most rows, besides factors, whose multipliers take Newton steps
CHEAP_BAND = 2000  # first-order steps that a factorisation may cost, to come first
BREAK_EVEN = 55  # with as many rows as variables, the paths tie at this many

# Drafts, which save seconds of compiling, and cost up to a millisecond for each call
DRAFT_SIZE = 64  # the most entries of the point
DRAFT_COST = 4096  # the most multiply-adds for a pass over a part's rows

# Linear solvers
MAX_DENSE = 2048  # the largest order of a matrix that is factorised for one example
MAX_GRAM = 1024  # the same for a Gram matrix, which every step multiplies by
MAX_BORDER = 1024  # the same for the rows beside a band, such as a metric's factors
MAX_HELD = 2**26  # the most entries of a matrix that a method holds as a whole
METRIC_BAND = 3 * 2**19  # the same for a sparse metric's band, which has many copies
MAX_HESSIAN_ROWS = 2**22  # the same for rows that each entropic step multiplies out
MAX_UNASKED_BOUND = 2**18  # the same for Perkins's bound, where nobody asked for it
TALL = 8  # with this many rows for each column, few of the rows can be active
WIDE = 512  # beyond this many variables, a few iterations beat a factorisation
SHORT_CHAIN = 32  # up to this length, a dense factorisation beats a scan
LEAST_TILE = 4  # narrower tiles would only lengthen a chain
LEAST_BLOCK = 8  # a library's call on a narrower block costs as much
NARROW_BLOCK = 32  # up to this width, one kernel on a CPU beats the library's calls
LONGEST_TILED = 512  # the most entries of a row that is laid out in tiles
MAX_PAIRS = 2**23  # the most products that a sparse Gram matrix is summed from
DEAR_BAND = 1e9  # multiply-adds, beyond which eliminating first may pay to compile
GATHER = 30  # the multiply-adds that a gathered entry costs as much as
IDLE_ARITHMETIC = 1e11  # multiply-adds; seconds on a CPU
MAX_SOLVE_STEPS = 3000  # of conjugate gradients, for one Newton step
MAX_ELIMINATIONS = 24  # rounds of them
MAX_NEIGHBOURS = 64  # of an unknown that is eliminated
MAX_UPDATES = 2**19  # in one round
LEAST_SHARE = 0.03  # of the unknowns that are left, for a round to be worth a step

# Kernels and groups
FEW_ENTRIES = 8  # up to this length, comparing all pairs is cheaper than a loop
LONG_PRODUCT = 512  # from this many entries on, a product beats an unrolled sum
SMALL_PRODUCT = 32  # matrices up to this order would leave a TPU's multiplier idle
SMALL_SQUARE = 64  # a GPU squares a matrix of this order in the time of any kernel
MAX_SQUARED = 2**21  # unless a batch of them has more entries than this
SMALL_SVD = 32  # cuSOLVER decomposes a batch of matrices at once, up to this order
FEW_INDICES = 32  # a TPU gathers so many in less time than one operation takes
MAX_MASKED = 4096  # the entries of a shared array that a TPU picks from by a mask
SHORT_SCAN = 4096  # a pass over so few entries costs a GPU less than a test
PANEL = 128  # rows eliminated between two products, which are slow to compile
MAX_KERNEL_SUM = 4096  # XLA gives longer sums to a library, which no kernel can hold
SMALL_PLAN = 256  # up to this many entries, a CPU scales a matrix fastest in one kernel
VECTOR_LANES = 16  # the examples that such a kernel takes at once
FEW_CORES = 4  # with more, it pays to compile calls of LAPACK side by side
SERIAL_SOLVE = 1024  # OpenBLAS starts threads for so many entries of a right-hand side
SERIAL_ROOT = 128  # and for a Cholesky factor of this order
SMALL_ORDER = 256  # beyond this, a triangular solve is left to those threads
LAPACK_TASK = 100_000  # the work in a batch that JAX does not hand to other threads
CALLS_ABREAST = 16  # XLA leaves fewer independent calls of LAPACK on one thread
CACHE = 2**21  # the floats that a group should hold, to stay in a CPU's cache
SCRATCH = 2**22  # the same for a TPU's fast memory, where the group factorises
MEMORY = 2**25  # the floats that a group may hold, on any device
