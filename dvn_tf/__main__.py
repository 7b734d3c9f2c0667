"""`python -m dvn_tf` is the `dvn` command."""

from dvn_tf.cli.main import main

main()
