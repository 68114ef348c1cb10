"""The residuals, instruments and weighting behind the method of simulated moments."""
