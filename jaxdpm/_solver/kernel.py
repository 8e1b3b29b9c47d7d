from jax import lax
fused_while = lax.while_loop
