"""What the solves say about the output: noise, roughness, outliers and gaps."""
