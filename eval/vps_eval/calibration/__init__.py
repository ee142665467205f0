"""`calibrate`: a few numbers for each layer, fitted with the weights frozen, and the controls fitted alike."""
