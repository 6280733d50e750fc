"""Runs and differentiates PyTensor graphs, without compiling any code for a new model.

There are two ways to run a graph:

- `numpy_backend` calls NumPy for each operation. It is ready at once, and good on batches.
- `machine` is a register machine: a bytecode interpreter that Numba compiles once for all models
  (`loops`). `sweep` is the same interpreter on blocks of rows.

The bytecode comes from `program`, for a scalar graph, or from `tracer`, for Python arithmetic.
`autodiff` adds its gradient in reverse mode. Two kinds of program are built from these:

- a sum over the rows of the data: `unroll` makes the graph scalar, and `gradient` lays it out;
- a filter, whose state runs through the rows: `recurrence` writes it, and `lanes` runs it.

`adjoint` puts a function with a hand-written gradient into a graph. The other modules are plain
numerical methods that several floors share.
"""
