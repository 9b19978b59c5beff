"""What old surveys leave to be estimated: properties that were not measured, short profiles, and a legend's spread."""
