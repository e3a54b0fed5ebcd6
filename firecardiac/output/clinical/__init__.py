"""What a cardiologist reads from a beat, and what is normal."""
