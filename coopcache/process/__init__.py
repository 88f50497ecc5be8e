"""What every daemon needs as a process: signals, ports, trust and children."""
