"""The search for a barrier together with a Lyapunov function, about a rest point."""
