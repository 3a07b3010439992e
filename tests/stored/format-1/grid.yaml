rate: [0.5, 0.75]
label: "=a"
