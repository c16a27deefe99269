"""The simulated SDSS survey of Cunha et al. 2009, §3.2 and Appendix B."""
