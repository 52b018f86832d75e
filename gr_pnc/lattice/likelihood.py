from gr_pnc.lattice.demapping import observe as observe, pair_llrs as pair_llrs  # noqa: D100, I001
