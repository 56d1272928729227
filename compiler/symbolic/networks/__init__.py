"""Networks in expressions. One node stands for a whole network, and layers stay layers."""
