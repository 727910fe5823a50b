"""Which code path the solvers take. It is part of every `jit` cache key.

Loading this module therefore makes each jitted function trace again, so it is loaded early: were
that to happen during a caller's first trace, their function would be compiled twice.
"""

import jax

chosen_path = jax.make_user_context("auto")
