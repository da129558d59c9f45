"""The studies in section 3 of Lu, Guo, Yang and Zhu (arXiv 2307.02766)."""
