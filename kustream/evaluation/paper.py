"""The figures printed in the paper, with a library of 2014 to 2017, by surface and rain class."""

CITATION = (
    "Guo Tan, Liu Xiaoyang and Zheng Zheng (Peking University), “Application of Similar Profile Method in "
    "Attenuation Correction of Single-Frequency Satellite-Borne Radar over Land”"
)
CLASSES = ("convective", "stratiform_no_bb", "stratiform_bb")

SIMILARITY_FACTORS = (10.0, 6.7, 5.0, 4.0, 3.3, 2.9, 2.5)
TOLERANCES = (0.1, 0.15, 0.2, 0.25, 0.3, 0.35, 0.4)
"""The factors are the rounded reciprocals of these."""

RELIABILITY_PERCENT = {
    "ocean": ((34.42, 22.44, 43.13), (19.23, 24.62, 56.16), (34.78, 24.30, 40.92)),
    "land": ((19.75, 23.30, 56.95), (7.80, 22.58, 69.62), (9.96, 22.73, 67.31)),
}
"""Tables 1 and 2: reliable, marginal, unreliable."""

MATCHED_PERCENT = {
    "ocean": (
        (0.02, 0.10, 0.35, 0.68, 1.24, 2.60, 5.63),
        (0.13, 0.93, 2.76, 6.31, 11.13, 16.94, 23.51),
        (0.00, 0.01, 0.14, 0.72, 2.27, 5.64, 11.87),
    ),
    "land": (
        (0.00, 0.01, 0.07, 0.17, 0.40, 1.08, 10.80),
        (0.02, 0.21, 0.71, 1.76, 3.64, 6.51, 30.12),
        (0.00, 0.02, 0.25, 1.44, 4.70, 11.16, 21.83),
    ),
}
"""Tables 3 and 5: at each similarity factor."""

RE_BELOW_PERCENT = {
    "ocean": ((35.5, 62.7, 79.1, 88.8), (47.9, 83.7, 95.7, 98.9), (53.6, 84.7, 95.9, 98.9)),
    "land": ((3.5, 7.5, 11.5, 15.6), (2.6, 5.3, 8.0, 10.9), (0.4, 0.9, 1.6, 2.6)),
}
"""Tables 4 and 6: RE against raw SRT below 10, 20, 30 and 40%, at factor 2.5."""
