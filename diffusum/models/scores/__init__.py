"""Score models: s(x) = ∇ log p(x), and the curvature term that the diffusion statistic needs."""
