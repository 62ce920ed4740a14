"""Make a sweep's plan in a process that sees the devices that its trials will see.

The user's code may ask torch for a GPU as it is imported, and CUDA never lets go of a process. So
where there are GPUs, a short-lived process makes the plan, and sends it back to the driver.
"""
