"""The primitives of JAX that jcopt knows. Any other counts as dense, and as able to call the host."""

MOVES = {"broadcast_in_dim", "slice", "pad", "reshape", "squeeze", "transpose", "rev", "concatenate", "stack"}
MOVES |= {"unstack", "split", "tile"}
INDEXED_MOVES = {"gather": 1, "dynamic_slice": 1, "dynamic_update_slice": 2}  # how many operands precede the indices
SCATTERS = {"scatter", "scatter-add", "scatter-sub", "scatter-mul", "scatter-min", "scatter-max"}
REDUCTIONS = {"reduce_sum", "reduce_prod", "reduce_max", "reduce_min", "reduce_and", "reduce_or", "argmax", "argmin"}
ALONG_AN_AXIS = {"cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp"}
KEEP_ZERO = {"neg", "convert_element_type", "copy", "add", "add_any", "sub", "abs", "square", "stop_gradient"}
ELEMENTWISE = KEEP_ZERO | {"mul", "div", "rem", "pow", "integer_pow", "sqrt", "rsqrt", "cbrt", "exp", "exp2", "expm1"}
ELEMENTWISE |= {"log", "log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh"}
ELEMENTWISE |= {"tanh", "asinh", "acosh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma", "max", "min", "clamp"}
ELEMENTWISE |= {"sign", "floor", "ceil", "round", "is_finite", "lt", "le", "gt", "ge", "eq", "ne", "and", "or", "not"}
ELEMENTWISE |= {"xor", "select_n", "real", "imag", "complex", "conj", "reduce_precision", "log2", "one_minus_square"}
ELEMENTWISE |= {"polygamma", "bessel_i0e", "bessel_i1e", "igamma", "igammac", "zeta", "nextafter", "lt_to", "le_to"}
ELEMENTWISE |= {"eq_to", "shift_left", "shift_right_logical", "shift_right_arithmetic"}
ELEMENTWISE |= {"polynomial", "sinpi", "cospi", "regularized_incomplete_beta"}
ARRAY_OPERATIONS = ELEMENTWISE | MOVES | SCATTERS | REDUCTIONS | ALONG_AN_AXIS | {*INDEXED_MOVES, "iota", "sort"}

FACTORISATIONS = {"cholesky", "eig", "eigh", "geqrf", "hessenberg", "lu", "qr", "schur", "svd", "triangular_solve"}
ALGEBRA = FACTORISATIONS | {"dot_general", "conv_general_dilated", "fft", "lu_pivots_to_permutation", "top_k"}
ALGEBRA |= {"householder_product", "tridiagonal_solve", "bcoo_dot_general", "bcoo_transpose", "bitcast_convert_type"}
RANDOM = {"random_bits", "random_fold_in", "random_seed", "random_split", "random_wrap", "random_unwrap"}
RANDOM |= {"threefry2x32"}

# On a CPU only XLA's runtime can do these, so they cannot be part of a kernel.
RUNTIME_OPERATIONS = SCATTERS | ALGEBRA - {"dot_general", "bitcast_convert_type"} | {"sort"}

# Each call, with the parameter that holds what it calls.
CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr"}
CALLS |= {"eval_jaxpr": "call_jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}
FINAL_CALLS = CALLS | {"custom_vmap_call": "call"}  # in a program that nothing differentiates or batches any more
LOOPS = {"scan", "while"}
COMPOSITE = "call_hi_primitive"  # from JAX 0.12: it stands for a program that is written out only when it is lowered
HOLDS_PROGRAMS = {*CALLS, *LOOPS, COMPOSITE, "cond", "custom_linear_solve"}
CALLBACKS = {"pure_callback", "io_callback"}

KNOWN = ARRAY_OPERATIONS | ALGEBRA | RANDOM | HOLDS_PROGRAMS | {"platform_index", "reduce", "empty", "empty2"}
OWN = {"computed_once", "resumable", "total", "smallest", "any_of"}  # jcopt's
