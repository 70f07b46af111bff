"""Local refinement: the SQP and its QP, projected gradient, and derivatives."""
