"""The studies, and the settings that each runs."""

HOMOGENEOUS = ("gaussian", "sparse", "heavy_tail", "coherent")
HETEROGENEOUS = tuple(
    f"{model}_{noise}" for model in ("k1", "k5") for noise in ("gaussian", "adversarial", "random")
)
STUDIES = {
    "homogeneous": HOMOGENEOUS,
    "heterogeneous": HETEROGENEOUS,
    "quantiles": ("k12_gaussian",),
    "local": ("k12_gaussian",),
    "misspecified": (
        "product_adversarial",
        "k5_adversarial_as_uniform",
        "product_random",
        "k5_random_as_uniform",
    ),
    "histograms": ("gaussian", "coherent"),
    "heatmaps": ("k1_gaussian", "k5_gaussian"),
    "sales": ("sales_uniform", "sales_k1", "sales_weekends"),
    "defaults": (*HOMOGENEOUS, "k1_adversarial", "k5_adversarial"),
}
