"""Runs a step on a survey: neighbours, k, psi and the draw; or the diagnosis and its remedies.

Everything here gives records. Labels and sentences are added by the layers above.
"""
