from itertools import product

from editmark_hf.marking.lora_ranks import LoraRanks
from editmark_hf.modeling.lora import SERVED_RANKS


def test_every_try_fits_and_is_served_and_the_tries_end():
    for own, (wanted, ample) in product((1, 4, 8, 12, 32, 48, 64, 256), ((8, 32), (16, 32), (32, 32), (64, 64))):
        waiting = [LoraRanks(own, wanted, ample)]
        assert (waiting[0].total == own) == (own >= wanted)
        for ranks in waiting:
            assert wanted <= ranks.edit <= ranks.total <= max(own, 64)
            assert ranks.total in (own, *SERVED_RANKS)
            waiting += filter(None, [ranks.with_larger_edit(), ranks.with_higher_total()])
            assert len(waiting) < 20
