"""Finds a detector's gain, offset and read noise from its images.

`blocks`, `periodic`, `sky` and `frames` measure the noise, each blind to another kind of scene.
`line` fits a detector to a measurement, `checking` tests a detector against the image, and
`fitting` chooses among the explanations.
"""
