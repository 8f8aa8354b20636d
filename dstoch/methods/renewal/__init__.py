"""This package computes the availability of a repairable system and the importance of its components.

It follows Huseby, Natvig, Gåsemyr, Skutlaberg and Isaksen (2010), cited as Huseby et al. Each component is an
alternating renewal process (`components`), and there are two methods.

- Simulation: `study` prepares a kernel (`small_kernel` or `general_kernel`), which draws `histories` and turns its
  `tallies` into `curves`. `estimates` turns their means into measures with standard errors.
- The exact method: `exact` takes each component's curves from `closed_forms` or from the renewal `equation`, integrates
  them, and turns them into measures with numerical errors.
"""
