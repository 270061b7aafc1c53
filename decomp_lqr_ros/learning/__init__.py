"""Trajectories in, gains out. Nothing here sees the true plant.

``learn`` is the paper's Algorithm 2. To follow it, read in this order:

1. ``trajectory``: the recorded states and inputs. ``simulation`` makes some from a model.
2. ``learn`` and ``study``: the public functions, and the steps behind them.
3. ``policies``: step 2 of the algorithm, by either of two methods.
4. ``adp``: the paper's method, adaptive dynamic programming. ``baseline`` runs it undecomposed.
5. ``steps``, ``windows``, ``least_squares``, ``regression`` and ``estimate``: the default method.
   It drops bad samples, sums the rest over windows, and fits A and B with their uncertainty.
6. ``refinement``: from one model for all to a model for each agent.

These modules deal with real data:

- ``timing``, ``coupling`` and ``misfit`` find delays, physical couplings and unmodelled motion.
- ``discrete`` and ``instrumental`` learn in discrete time.
- ``alignment`` puts stamped readings on one time grid.
- ``point_mass`` and ``prior`` fit robots by two coefficients.

These fit a robot's calibration moves, before anything is learned:

- ``axis_response`` is the model of one axis, and ``axis_record`` holds a fit's data and result.
- ``axis_fit`` and ``axis_search`` fit that model, and ``velocity_loop`` fits a drone's.
- ``local_level`` describes poses whose errors drift.
"""
