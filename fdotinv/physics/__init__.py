"""One module a modality: UFL forms in, a model out."""
