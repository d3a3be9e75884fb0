# Saleh-Valenzuela channels. These values are the paper's setting.
K_I: 10            # surface settings
K_P: 6             # pilots under each setting
design: null       # a file of X and Theta to send in place of random ones; it sets K_I and K_P
irs_shape: 256     # L, or [rows, columns]
ms_shape: 6        # M
bs_shape: 16       # B
spacing: 0.5       # in wavelengths: one number, or [IRS, MS, BS]
P_ms: 3            # paths from the MS to the surface
P_bs: 3            # paths from the surface to the BS
angles: grid       # grid, adjacent or continuous
N: 18              # points of the grid that the first two layouts use
sector: [-1, 1]    # the range of continuous cosines
