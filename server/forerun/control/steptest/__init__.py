"""Mode test: steps the MVs to gather data for a model."""
