"""Draw the figures, and write the HTML report and the methods text. This package is internal."""
