"""The command line. Numerical modules are imported inside the commands, so that help is instant."""
