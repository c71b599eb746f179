"""Processes and the machine: start-up, agreement between ranks, memory and timers."""
