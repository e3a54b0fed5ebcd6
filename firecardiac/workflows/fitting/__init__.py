"""`firecardiac fit`: Bayesian least squares for a beat, or for activation and the ECG."""
