"""The method behind `--method auto` and `probability`."""
