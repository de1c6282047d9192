from dataclasses import dataclass
@dataclass
class F:
    seconds: float=0
def forecast_mps(*a,**k): return F()
