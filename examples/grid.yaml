# qbdlib batch 00_start_here examples/grid.yaml --out runs/staffing
servers: [6, 7, 8]
burst_rate: [10, 12]
