"""The commands of `clbf`, one a module. Each is imported only when it is run."""
