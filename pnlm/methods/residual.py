from dataclasses import dataclass
from ..regions import Reach
@dataclass(frozen=True)
class Test:
    threshold: float
    full: float
class Restore:
    reach=Reach(0,0)
    def __init__(s,*a): pass
    def __call__(s,noisy,pilot,box,c): return pilot.take(box)
