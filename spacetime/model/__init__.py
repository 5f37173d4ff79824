"""The discrete problem: an equation, controls, terms and a time grid."""
