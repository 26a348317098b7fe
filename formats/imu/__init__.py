"""IMU tables."""
