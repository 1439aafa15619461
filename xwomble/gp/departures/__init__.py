"""Where data depart from one stationary normal model: outliers, roughness and rounding.

Outliers and roughness are both judged by predicting each observation from a small *patch* of its
neighbours. So the work is linear in their number, and needs only a window of a raster at a time.
"""
