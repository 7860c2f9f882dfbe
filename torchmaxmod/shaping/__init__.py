"""Maps onto a shape in closed form, which the layers and the models share."""
