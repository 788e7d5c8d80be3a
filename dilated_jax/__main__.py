from dilated_jax.cli import main

main()
