"""The default solver's way to a design whose inequalities each hold on a share of draws. `stages.py` joins the rest."""
