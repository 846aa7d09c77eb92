"""Where code runs, and how it is compiled and cached. No study asks whether it is on a CPU."""
