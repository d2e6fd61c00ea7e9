"""Tables, fMRIPrep trees, images, stored fits and derivatives. Internal."""
