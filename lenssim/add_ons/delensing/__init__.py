"""The template of lensing B modes, which is made of E and of estimates or tracers of φ."""
