"""Array algorithms that several rooms share. None knows of a model."""
