"""A program for each path, which the tests and `check_gpu.py` run."""

from .programs import Program, Term

SOFT_BOX, ROWS, BOX = Term("Box", 1), Term("Polyhedron"), Term("Box")
SAMPLE = {
    "closed form": Program(
        (Term("Simplex"), BOX), 9, "float32", "weights", in_scan=True
    ),
    "active set": Program(
        (ROWS, SOFT_BOX, Term("Halfspace", 2)), 4, metric="metric", is_warm=True
    ),
    "iterating": Program(
        (ROWS, BOX, SOFT_BOX),
        9,
        "float32",
        path="iterating",
        is_tree=True,
        in_scan=True,
    ),
    "curved": Program(
        (Term("Ball", via="dense"), Term("Affine", 2), BOX), 9, metric="weights"
    ),
    "a portfolio": Program(
        (Term("L1Ball"), BOX, SOFT_BOX),
        9,
        metric="low rank",
        path="large",
        has_linear=True,
    ),
    "a plan": Program(
        (Term("LinearDynamics"), SOFT_BOX),
        16,
        metric="blocks",
        path="large",
        is_warm=True,
        in_scan=True,
        has_linear=True,
    ),
    "nonlinear": Program(
        (Term("Nonlinear"), ROWS, SOFT_BOX), 9, "float32", "weights", is_warm=True
    ),
    "entropic marginals": Program(
        (Term("DoublyStochastic"), BOX), 16, "float32", "logits", in_scan=True
    ),
    "entropic rows": Program(
        (Term("Simplex", via="rows"), ROWS, Term("Halfspace", 2), SOFT_BOX),
        9,
        metric="KL",
        is_warm=True,
        has_linear=True,
    ),
}
