"""The public entry points: design, evaluate and sweep. No other code connects the pipeline's stages."""
